"""A sitting with a person: the cued protocol, feedback, and the learner."""
