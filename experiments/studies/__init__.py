"""A module for each study, defining `STUDY` (see `experiments.study`). The runner finds it by its name."""
