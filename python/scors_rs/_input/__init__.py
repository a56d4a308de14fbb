"""The one path from what users pass to what the extension reads.

Every route calls `chunks.read`, or `matrices.read` where there is only an X. An estimator then
passes X through its `Coding`, which gives each factor's levels the model's own codes.
"""
