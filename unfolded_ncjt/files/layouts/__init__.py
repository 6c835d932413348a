"""From named arrays to a `Problem`.

A layout names the axes of an array, as in "ap_ant ue batch". A side input is any argument of
`Problem` other than the channels, such as the noise power or the serving mask.

`finding` picks the channels and their side inputs from the containers, and `sources` those that
options name. `importing` then fits the layout to the channels (`presets`), rearranges the networks
that are wanted (`slicing` and `axes`), builds the problem (`options`) and warns of unlikely values
(`plausibility`).

`side_inputs` is the table of the side inputs. `readings` lists the ways in which one can follow the
channels' axes, and `side_axes` chooses among them. `ap_inputs` adds what is special to coherent
groups and antenna limits. `sampling` says which subcarriers or draws make up one network.
"""
