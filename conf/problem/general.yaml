_target_: unfold.systems.general.General  # what the general model is trained on
left_out: []  # families of systems, to be tested on afterwards
decisions: false  # the families with decisions instead, which train the sieve
