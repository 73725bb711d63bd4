from matplotlib.image import imread

from scripts.plot_sizes import Point, main, read_points

PAGE = """Some text.

| Other | Parameters | Dev WER |
|---|--:|--:|
| wrong | 1 | 2.0 |

| System | Bytes | Parameters | Dev WER |
|---|--:|--:|--:|
| GMM, adapted | 5 | 1,234,567 | 31.5 (29.0 to 33.0) |
| Small | 6 | 890 | 50.0 |
"""


def test_points_come_from_the_named_table_and_columns():
    expected = [Point("GMM, adapted", 1_234_567, 31.5), Point("Small", 890, 50.0)]
    assert read_points(PAGE, "System") == expected


def test_the_results_page_can_be_drawn(tmp_path):
    main(str(tmp_path / "plot.png"))
    red, _, blue = imread(tmp_path / "plot.png")[..., :3].transpose(2, 0, 1)
    assert (red - blue > 0.5).any() and (blue - red > 0.5).any()  # Kaldi's colour, and ours
