"""Whole paths and their distributions: quantiles for every horizon from one network, and their online blend."""
