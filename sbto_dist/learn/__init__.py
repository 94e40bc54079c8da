"""A run without its files: the schedule, the collector, the learner, the loop and the finish."""
