"""What is asked of the curves: features of each subject, subtypes, and how well a model predicts."""
