"""`real_data` on heart-rate variability, with heart rate, activity and glucose."""

from . import real_data

STUDY = real_data.of_dataset("Heart-rate variability of 25 adults", table="multisensor", target="hrv_rmssd")
