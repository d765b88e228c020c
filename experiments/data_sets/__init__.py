"""Tests of groups and of changes."""
