"""Reading and writing Kaldi archives, with none of the package's code."""

import struct

import numpy as np


def read_archive(path):
    """The uncompressed float matrices of a binary archive, by key."""
    content, matrices, at = path.read_bytes(), {}, 0
    while at < len(content):
        start = content.index(b" \0BFM ", at)
        rows, columns = struct.unpack_from("<xixi", content, start + 6)
        values = np.frombuffer(content, "<f4", rows * columns, start + 16)
        matrices[content[at:start].decode()] = values.reshape(rows, columns).copy()
        at = start + 16 + values.nbytes
    return matrices


def write_archive(path, matrices, form="FM", scp=None):
    content, lines = b"", []
    for key, matrix in matrices.items():
        content += f"{key} ".encode()
        lines.append(f"{key} {path}:{len(content)}\n")
        content += matrix_bytes(matrix, form)
    path.write_bytes(content)
    if scp:
        scp.write_text("".join(lines), "utf-8")


def matrix_bytes(matrix, form):
    """`form` is text, FM or DM (plain), or CM, CM2 or CM3 (compressed)."""
    if form == "text":
        return ("[" + "".join(f"\n {' '.join(map(str, row))}" for row in matrix) + " ]\n").encode()
    token = f"\0B{form} ".encode()
    if form in ("FM", "DM"):
        values = matrix.astype("<f4" if form == "FM" else "<f8")
        return token + struct.pack("<bibi", 4, len(matrix), 4, matrix.shape[1]) + values.tobytes()
    header = token + struct.pack("<ffii", matrix.min(), np.ptp(matrix), *matrix.shape)
    shares = (matrix - matrix.min()) / np.ptp(matrix)
    if form == "CM3":
        return header + np.round(255 * shares).astype("u1").tobytes()
    if form == "CM2":
        return header + np.round(65535 * shares).astype("<u2").tobytes()
    columns = 65535 * shares.T
    quartiles = np.round(np.percentile(columns, [0, 25, 75, 100], axis=1)).T
    codes = [np.interp(*pair, [0, 64, 192, 255]) for pair in zip(columns, quartiles, strict=True)]
    return header + quartiles.astype("<u2").tobytes() + np.round(codes).astype("u1").tobytes()
