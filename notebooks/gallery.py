"""A hook for MkDocs, which makes a page of each notebook with its stored outputs, and a gallery."""

import base64
import json
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File


def on_files(files: Any, config: Any) -> Any:
    def add(name: str, content: str | bytes) -> None:
        files.append(File.generated(config, f"notebooks/{name}", content=content))

    gallery = ["# Gallery", "Each is a notebook in the project's `notebooks` folder."]
    paths = Path(__file__).parent.glob("*.ipynb")
    for path in sorted(paths, key=lambda path: int(path.stem.split("_")[0])):
        parts, figures = [], []
        for cell in json.loads(path.read_text())["cells"]:
            source = "".join(cell["source"])
            parts.append(source if cell["cell_type"] == "markdown" else f"```python\n{source}\n```")
            for output in cell.get("outputs", ()):
                data = output.get("data", {})
                if "image/png" in data:
                    figures.append(f"{path.stem}_{len(figures)}.png")
                    add(figures[-1], base64.b64decode("".join(data["image/png"])))
                    parts.append(f"![A figure from this notebook]({figures[-1]})")
                elif text := "".join(output.get("text", data.get("text/plain", ""))):
                    parts.append(f"```text\n{text.rstrip()}\n```")
        add(f"{path.stem}.md", "\n\n".join(parts))
        title = parts[0].splitlines()[0].removeprefix("# ")
        gallery += [
            f"## [{title}]({path.stem}.md)",
            *(f"![{title}]({each})" for each in figures[-1:]),
        ]
    add("index.md", "\n\n".join(gallery))
    return files
