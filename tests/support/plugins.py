"""A distribution laid out as an installer leaves it."""


def install(folder, name, modules, models):
    """Write the modules and a dist-info with these model entry points. Returns the folder."""
    for module, source in modules.items():
        (folder / f"{module}.py").write_text(source)
    (info := folder / f"{name}-1.0.dist-info").mkdir()
    (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n")
    lines = [f"{model} = {target}" for model, target in models.items()]
    (info / "entry_points.txt").write_text("\n".join(["[sunvane.models]", *lines]))
    return folder
