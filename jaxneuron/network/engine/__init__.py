"""Running a network. Like populations step as one group, and like projections as one link."""
