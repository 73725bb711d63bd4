method: gms_ubm
