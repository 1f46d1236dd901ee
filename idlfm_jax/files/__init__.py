"""The reader, the writer and model files. It knows no solver."""
