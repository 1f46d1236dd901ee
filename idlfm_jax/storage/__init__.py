"""The format of model files, and the migrations from its earlier versions."""
