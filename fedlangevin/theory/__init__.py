"""Answers known without sampling."""
