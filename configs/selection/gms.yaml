method: gms
