"""Slow links: their settings, a model of when messages arrive, and its use on real channels."""
