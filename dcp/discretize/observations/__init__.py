"""The observations: what each kind adds to the cost, and how it is reported."""
