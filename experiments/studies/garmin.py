"""`real_data` on a smartwatch's stress, with steps, active energy and motion."""

from . import real_data

STUDY = real_data.of_dataset("Stress from Garmin watches", table="garmin", target="stress")
