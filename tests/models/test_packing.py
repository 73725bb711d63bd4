import pytest
import torch

from sgmm.ops import packing


def drawn(most, *shape):
    return torch.randint(most, shape, generator=torch.Generator().manual_seed(most))


@pytest.mark.parametrize("width", range(packing.WIDEST + 1))
def test_every_rate_round_trips_with_no_wasted_byte(width):
    values, widths = drawn(2**width, 3, 37), torch.full((37,), width)
    values[0] = 2**width - 1
    packed = packing.pack_bits(values, widths)
    assert packed.dtype == torch.uint8 and packed.shape == (3, (37 * width + 7) // 8)
    assert torch.equal(packing.unpack_bits(packed, widths), values)


def test_mixed_rates_are_laid_out_from_the_lowest_bit():
    widths = drawn(17, 200)
    values, number = drawn(2**16, 200) % 2**widths, 0
    for value, width in zip(values.tolist()[::-1], widths.tolist()[::-1], strict=True):
        number = number << width | value
    packed = packing.pack_bits(values, widths)
    assert int.from_bytes(packed.numpy().tobytes(), "little") == number
    assert torch.equal(packing.unpack_bits(packed, widths), values)


@pytest.mark.parametrize("most, count", [(1, 0), (1, 9), (3, 100), (64, 100), (10**7, 20)])
def test_any_indices_round_trip(most, count):
    values = drawn(most, count)
    assert torch.equal(packing.unpack_small(packing.pack_small(values), count), values)
    packed = packing.pack_indices(values, most)
    assert torch.equal(packing.unpack_indices(packed, count, most), values)


def test_sorted_rows_take_fewer_bits_than_their_range():
    indices = drawn(10**6, 200, 64).topk(12).indices.sort().values.flatten()
    assert 8 * len(packing.pack_indices(indices, 64)) < 4.2 * len(indices)
