"""The Personalized Online Super Learner."""
