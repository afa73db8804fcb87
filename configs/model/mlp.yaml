name: mlp
_target_: fedlangevin.models.mlp
