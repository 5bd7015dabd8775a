"""Draws the comparison as an SVG of bars."""

COLOURS = ["#1a7f64", "#d98a1f", "#5b7fc7", "#9a9a9a"]
BAR, LEFT, WIDTH = 12, 200, 480


def draw(speeds: dict[str, dict[str, float]], names: list[str]) -> str:
    """Each workload's bars are scaled to its fastest, and labelled with their speed against the first name's."""
    parts, y = ['<text x="10" y="18">Speed, relative to xcodefs. Longer is faster.</text>'], 52
    for n, (name, colour) in enumerate(zip(names, COLOURS, strict=True)):
        x = LEFT + 110 * n
        parts.append(
            f'<rect x="{x}" y="28" width="10" height="10" fill="{colour}"/><text x="{x + 14}" y="37">{name}</text>'
        )
    for workload, speed in speeds.items():
        bars = [(speed[name], colour) for name, colour in zip(names, COLOURS, strict=True) if name in speed]
        parts.append(f'<text x="{LEFT - 8}" y="{y + BAR * len(bars) // 2 + 4}" text-anchor="end">{workload}</text>')
        for value, colour in bars:
            length = WIDTH * value / max(bar[0] for bar in bars)
            parts.append(f'<rect x="{LEFT}" y="{y}" width="{length:.0f}" height="{BAR - 2}" fill="{colour}"/>')
            parts.append(
                f'<text x="{LEFT + length + 4:.0f}" y="{y + 9}" font-size="10">{value / bars[0][0]:.2f}</text>'
            )
            y += BAR
        y += BAR
    size = f'width="{LEFT + WIDTH + 50}" height="{y}"'
    head = f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="12">'
    return "\n".join([head, f'<rect {size} fill="white"/>', *parts, "</svg>", ""])
