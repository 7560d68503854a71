"""A table as a site reads it: under its own options and policy, whatever it is asked."""
