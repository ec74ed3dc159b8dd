"""Robertson's stiff problem, which two benchmarks use."""

ROBERTSON = """
time 0 to 1e5
k1 = 0.04 ± 20%
k2 = 3e7 ± 20%
k3 = 1e4 ± 20%
init a = 1
init b = 0
init c = 0
a' = -k1*a + k3*b*c
b' = k1*a - k3*b*c - k2*b^2
c' = k2*b^2
"""
