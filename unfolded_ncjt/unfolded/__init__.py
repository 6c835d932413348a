"""Learnable layers, the unfolded model and its checkpoints.

Read `model` first, then `layer`, which is a policy of `iteration.step`, and then
`features` and `controller`. They share these terms.

- A *slot* is one of the L places that each UE has for its serving links, L being the most APs that
  serve any UE. Each slot holds N candidate streams, so a value per stream is [B, K, L, N]. The
  slots that a UE does not need are padding, with zero beams.
- *m* [B, K] are the UE multipliers of a fair objective, which maximises Σ m_k ln R_k. See
  `network.objectives`.
- The *conditions* [B, 4] tell a graph controller what kind of run it is in: whether the objective
  is max-min, the share of the model's layers that is left out, and two codes for the start.
- The *steady layer* is an extra layer of a graph model. It is trained to go on from any beams, and
  is repeated in runs that are deeper than the model or that begin at given precoders.
- An *answer* is a set of beams whose streams have been selected, so that it is feasible. The
  *incumbent* is the best answer so far.
"""
