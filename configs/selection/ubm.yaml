method: ubm  # each frame's best shared Gaussians alone
top: 8  # shared Gaussians for each frame
floor: 20.0  # a state left empty scores this far below the frame's best Gaussian
