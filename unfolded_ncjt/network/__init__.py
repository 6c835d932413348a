"""The networks as the iteration sees them: links, groups, samples, budgets and objective.

Shapes use B for networks, I for APs, K for UEs, N for UE antennas and M for AP antennas. Inside
the iterations, R is the number of antenna directions that an AP keeps (see `problem.reduction`),
and L the most APs that serve a UE (see `links`). "Beams" are precoders in that space,
[B, K, L, R, N]. Each of their columns is a stream, which is "live" if it is not zero. Rates are in
nats until they are handed to the user. Where a network has several `samples`, B counts the rows,
one per sample.
"""
