name: resnet20
_target_: fedlangevin.models.resnet20
