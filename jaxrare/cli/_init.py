"""``jaxrare init``: a study to start from."""

from importlib import resources
from pathlib import Path

SOLVERS = "python", "calculix", "ngspice"


def write_example(path: Path, solver: str) -> None:
    study = path if path.suffix.lower() == ".toml" else path / "study.toml"
    sources = sorted((resources.files(__package__) / "example" / solver).iterdir(), key=lambda file: file.name)
    files = {
        study if file.name == "study.toml" else study.with_name(file.name): file.read_text()
        for file in sources
        if file.is_file()
    }
    for target, text in files.items():
        if target.exists() and target.read_bytes().replace(b"\r\n", b"\n") != text.encode():
            raise ValueError(f"{target} exists, and was left as it is. Name another file or folder")
    study.parent.mkdir(parents=True, exist_ok=True)
    for target, text in files.items():
        if not target.exists():
            with target.open("x") as file:  # which follows no link
                file.write(text)
    print(f"Wrote {', '.join(map(str, files))}. Next: jaxrare check {study}, and then jaxrare run {study}")
