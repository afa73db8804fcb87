name: logistic
_target_: fedlangevin.models.Logistic
