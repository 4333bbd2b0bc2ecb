"""Throughput over time, as an SVG file."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

Points = Sequence[tuple[float, float]]

WIDTH, HEIGHT = 760, 320
LEFT, RIGHT, TOP, BOTTOM = 56, 60, 36, 44
COLOURS = ("#0072b2", "#d55e00")
RATE_STEP = 50
SECONDS_STEP = 2


def text(x: float, y: float, words: object, anchor: str = "middle", fill: str = "#333") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}" fill="{fill}">{words}</text>'


def shapes(series: Mapping[str, Points], events: Sequence[tuple[float, str]]) -> Iterator[str]:
    last_second = max(points[-1][0] for points in series.values())
    peak = max(rate for points in series.values() for _, rate in points)
    top_rate = (int(peak) // RATE_STEP + 1) * RATE_STEP

    def x(seconds: float) -> float:
        return LEFT + (WIDTH - LEFT - RIGHT) * seconds / last_second

    def y(rate: float) -> float:
        return HEIGHT - BOTTOM - (HEIGHT - TOP - BOTTOM) * rate / top_rate

    yield f'<rect width="{WIDTH}" height="{HEIGHT}" fill="white"/>'
    yield text(LEFT - 8, TOP - 16, "MB/s", "end")
    yield text(x(last_second / 2), HEIGHT - 8, "seconds")
    for rate in range(0, top_rate + 1, RATE_STEP):
        yield f'<path d="M{LEFT} {y(rate):.0f}H{WIDTH - RIGHT}" stroke="#ddd"/>'
        yield text(LEFT - 8, y(rate) + 4, rate, "end")
    for seconds in range(0, int(last_second) + 1, SECONDS_STEP):
        yield text(x(seconds), y(0) + 18, seconds)
    for seconds, label in events:
        yield f'<path d="M{x(seconds):.0f} {TOP}V{y(0):.0f}" stroke="#888" stroke-dasharray="4"/>'
        yield text(x(seconds), TOP - 8, label)
    for (name, points), colour in zip(series.items(), COLOURS):
        line = " ".join(f"{x(seconds):.0f},{y(rate):.0f}" for seconds, rate in points)
        yield f'<polyline points="{line}" fill="none" stroke="{colour}" stroke-width="2"/>'
        yield text(x(points[-1][0]) + 8, y(points[-1][1]) + 4, name, "start", colour)


def write(path: Path, series: Mapping[str, Points], events: Sequence[tuple[float, str]]) -> None:
    opening = (f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {HEIGHT}" '
               'font-family="sans-serif" font-size="13">')
    path.write_text("\n".join([opening, *shapes(series, events), "</svg>", ""]))
