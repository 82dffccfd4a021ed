"""Manage what every layer needs from the process: threads, memory and optional packages."""
