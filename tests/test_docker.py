"""The steps of the Docker image, run outside Docker on top of this environment's DOLFINx."""

import re
import shutil
import site
import sys

import pytest

import dolfinx_nlrom as nlrom
from processes import PATH, ROOT, run


@pytest.mark.serial
@pytest.mark.slow
def test_the_images_scripts_leave_a_model_and_a_picture(tmp_path):
    image, output, venv = tmp_path / "image", tmp_path / "output", tmp_path / "venv"
    for folder in (image / "docker", output):
        folder.mkdir(parents=True)
    for pattern in re.findall(r"^!(.*)", (ROOT / ".dockerignore").read_text(), re.MULTILINE):
        for source in ROOT.glob(pattern):
            copy = shutil.copytree if source.is_dir() else shutil.copy
            copy(source, image / source.relative_to(ROOT))
    run(sys.executable, "-m", "venv", "--without-pip", venv)
    folders = [p for p in sys.path if p.endswith("-packages") or p in site.getsitepackages()]
    (next(venv.glob("lib/*/site-packages")) / "base.pth").write_text("\n".join(folders))
    # The wheel's MPI is found from the environment's prefix.
    libraries = f"{sys.prefix}/lib"
    variables = dict(PATH=f"{venv / 'bin'}:{PATH}", PYTHONPATH="", LD_LIBRARY_PATH=libraries)
    install, offline = re.findall(
        r"/opt/dolfinx_nlrom/(docker/\w+\.sh)", (ROOT / "docker/Dockerfile").read_text()
    )

    offline_pip = dict(PIP_NO_INDEX="1", PIP_NO_BUILD_ISOLATION="0")  # pip reads this 0 as "yes".
    run("bash", image / install, **variables, **offline_pip)
    (installed,) = venv.glob("lib/*/site-packages/dolfinx_nlrom")
    # Numba's cache goes by the time stamps of the sources. This saves compiling again.
    shutil.copytree(ROOT / "dolfinx_nlrom" / "online", installed / "online", dirs_exist_ok=True)
    run("bash", image / offline, "--cells", "12", cwd=output, MPIEXEC_TIMEOUT="200", **variables)
    assert (
        nlrom.load(output / "thermal_block.nlrom").solve([0.2, 0.4, 0.6, 1]).relative_error_bound
        < 1e-5
    )
    assert (output / "thermal_block.png").stat().st_size > 5000
