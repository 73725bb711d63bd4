method: vq
