name: lenet5
_target_: fedlangevin.models.lenet5
