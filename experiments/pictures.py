"""The one place where the experiments put their pictures."""

from pathlib import Path

from matplotlib.figure import Figure

FOLDER = Path("build", "experiments")


def save(figure: Figure, name: str) -> None:
    FOLDER.mkdir(parents=True, exist_ok=True)
    path = FOLDER / f"{name}.png"
    figure.savefig(path, dpi=150)
    print(f"Saved {path}", flush=True)
