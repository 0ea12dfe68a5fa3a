"""What a fit is calibrated against: a recording, or anything that answers stimuli."""
