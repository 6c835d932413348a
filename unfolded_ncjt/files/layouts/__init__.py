"""From named arrays to a `Problem`.

A layout names the axes of an array, as in "ap_ant ue batch". A side input is any argument of
`Problem` other than the channels, such as the noise power or the serving mask.

`finding` picks the channels and their side inputs from the containers. `importing` then fits the
layout to them (`presets`), rearranges the networks that are wanted (`slicing`, `axes` and
`side_inputs`), builds the problem (`options`) and warns of unlikely values (`plausibility`).
"""
