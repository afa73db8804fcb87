name: linear
_target_: fedlangevin.models.Linear
