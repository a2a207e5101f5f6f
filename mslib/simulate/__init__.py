"""Internal. Simulated studies with known truth, for the demo and the tests."""
