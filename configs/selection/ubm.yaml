method: ubm
