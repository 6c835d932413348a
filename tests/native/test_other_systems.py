"""Choosing a compiler and caching its library, with mocks of Windows, macOS and their compilers."""

import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from unfolded_ncjt.native import build, compilers

pytestmark = [
    pytest.mark.this_processor,
    pytest.mark.skipif(sys.platform == "win32", reason="the mocks' file names hold backslashes"),
]
VERSIONS = {"g++": b"g++.exe (Rev2, Built by MSYS2 project) 14.2.0", "clang++": b"clang version 19"}


@pytest.fixture
def machine(monkeypatch, tmp_path):
    """Sets up a system and its programs. A library is then the command line that built it."""
    commands = []

    def version(command, **_):
        return SimpleNamespace(stdout=VERSIONS.get(Path(command[0]).stem, b""))

    def run(command, *_):
        commands.append(command)
        if "broken" in command[0]:
            raise subprocess.CalledProcessError(1, command, stderr=b"no developer tools\n")
        Path(command[-1]).write_text(" ".join(command[:-1]))

    def set_up(system, *programs, zig=False):
        monkeypatch.setattr(compilers, "SYSTEM", system)
        finder = SimpleNamespace(find_spec=lambda _: zig or None)
        monkeypatch.setattr(compilers, "importlib", SimpleNamespace(util=finder))
        for name in programs:
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).touch(0o755)
        return commands

    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("NCJT_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv("NCJT_CXX", raising=False)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(subprocess, "run", version)
    monkeypatch.setattr(compilers, "run", run)
    monkeypatch.setattr(build.ctypes, "CDLL", lambda path: Path(path).read_text().split())
    return set_up


@pytest.mark.parametrize(
    ("system", "order"),
    [("win32", "clang++ cc g++"), ("linux", "g++ clang++ cc"), ("darwin", "g++ clang++ cc")],
)
def test_gcc_comes_last_on_windows(machine, system, order):
    machine(system, *(name + ".exe" * (system == "win32") for name in VERSIONS), zig=True)
    assert [Path(words[-1]).stem for words in compilers.candidates()] == order.split()


@pytest.mark.parametrize("capability", ["AVX2", "AVX512"])
@pytest.mark.parametrize("named", ["", "g++ -march=native -mavx2", "c++", "ccache g++"])
def test_gcc_gets_no_avx_on_windows(machine, monkeypatch, caplog, named, capability):
    machine("win32", "g++.exe", "c++.exe", "ccache.exe")
    monkeypatch.setenv("NCJT_CXX", named)
    assert [word for word in build.build(capability) if word.startswith("-m")][-1] == "-mno-avx"
    assert "without AVX" in caplog.text


@pytest.mark.parametrize(
    ("system", "program", "wanted"),
    [
        ("win32", "clang++.exe", "-march=x86-64-v3"),
        ("win32", "zig.exe", "-mcpu=x86_64_v3"),
        ("linux", "g++", "-march=x86-64-v3"),
    ],
)
def test_other_compilers_keep_avx(machine, monkeypatch, system, program, wanted):
    machine(system, program)
    monkeypatch.setenv("NCJT_CXX", program)
    words = build.build("AVX2")
    assert [word for word in words if word.startswith("-m")] == [wanted]
    assert ("-fPIC" in words) == (system != "win32")


def test_a_library_without_avx_is_cached_until_there_is_a_better_compiler(machine):
    commands = machine("win32", "g++.exe")
    assert build.build("AVX2") == build.build("AVX2") and len(commands) == 1
    machine("win32", zig=True)
    assert "-mcpu=x86_64_v3" in build.build("AVX2")


def test_the_source_itself_refuses_avx_from_gcc_on_windows():
    if compilers.shutil.which("g++") is None or compilers._is_clang(["g++"]):
        pytest.skip("GCC is not installed")
    command = ["g++", "-E", "-D_WIN32", str(build.SOURCES / "library.cpp"), "-o", os.devnull]
    assert subprocess.run([*command, "-U__AVX__"], capture_output=True).returncode == 0
    refused = subprocess.run([*command, "-D__AVX__"], capture_output=True)
    assert refused.returncode != 0 and b"54412" in refused.stderr


@pytest.mark.parametrize(("system", "suffix"), [("darwin", ".dylib"), ("linux", ".so")])
@pytest.mark.parametrize("capability", ["DEFAULT", "SVE256"])
def test_arm_gets_the_baseline(machine, tmp_path, system, suffix, capability):
    machine(system, "clang++")
    assert not [word for word in build.build(capability) if word.startswith("-m")]
    assert [path.suffix for path in (tmp_path / "cache").iterdir()] == [suffix]


LLVM = r"C:\Program Files\LLVM\bin\clang++.exe"
OWN = r"C:\Users\O'Brien\#1\c++.exe"


@pytest.mark.parametrize(
    ("system", "text", "program", "arguments"),
    [
        ("win32", LLVM, LLVM, []),
        ("win32", LLVM.removesuffix(".exe") + "  -g ", LLVM, ["-g"]),
        ("win32", f'"{LLVM}"', LLVM, []),
        ("win32", f"'{LLVM}' -g", LLVM, ["-g"]),
        ("win32", rf'"{LLVM}" -I"D:\my files" -LD:\lib', LLVM, [r"-ID:\my files", r"-LD:\lib"]),
        ("win32", rf'{LLVM} "-B\\host\a b"', LLVM, [r"-B\\host\a b"]),
        ("win32", f"{OWN} -B{OWN}", OWN, [f"-B{OWN}"]),
        ("win32", f'ccache "{LLVM}"', "ccache.exe", [LLVM]),
        ("linux", "my tools/g++ -g '-Da=b c'", "my tools/g++", ["-g", "-Da=b c"]),
        ("linux", r"my\ tools/g++ -g", "my tools/g++", ["-g"]),
        ("darwin", "'./my tools/g++'", "my tools/g++", []),
    ],
)
def test_a_named_compiler_keeps_its_path(
    machine, monkeypatch, tmp_path, system, text, program, arguments
):
    machine(system, program)
    monkeypatch.setenv("NCJT_CXX", text)
    assert compilers.candidates() == [[str(tmp_path / program), *arguments]]


@pytest.mark.parametrize(
    ("text", "reason"),
    [('"C:\\absent', "unclosed quote"), ("broken", "broken.exe failed: no developer tools")],
)
def test_a_bad_choice_of_compiler_is_explained(machine, monkeypatch, text, reason):
    machine("win32", "broken.exe")
    monkeypatch.setenv("NCJT_CXX", text)
    assert reason in build.build("AVX2").reason


def test_machines_and_compilers_that_share_a_cache_get_their_own_libraries(machine, monkeypatch):
    commands = machine("linux", "g++", "clang++")
    changes = [
        lambda: monkeypatch.setattr(build.platform, "machine", lambda: "another"),
        lambda: monkeypatch.setattr(build.sysconfig, "get_platform", lambda: "emulated"),
        lambda: monkeypatch.setattr(build.platform, "libc_ver", lambda: ("musl", "1")),
        lambda: monkeypatch.setenv("NCJT_CXX", "clang++"),
        lambda: monkeypatch.setattr(build.platform, "libc_ver", None) or machine("darwin"),
    ]
    for number, change in enumerate(changes, 1):
        change()
        for capability in ("DEFAULT", "AVX2", "AVX512") * 2:
            build.build(capability)
        assert len(commands) == 3 * number


def test_a_library_that_another_process_has_just_loaded_is_shared(machine, monkeypatch, caplog):
    def locked(scratch, target):
        Path(target).write_bytes(scratch.read_bytes())
        raise PermissionError(13, "Access is denied")

    machine("win32", "clang++.exe")
    monkeypatch.setattr(Path, "replace", locked)
    monkeypatch.setattr(build.ctypes, "CDLL", Path)
    loaded = build.build("AVX2")
    assert list(Path("cache").absolute().iterdir()) == [loaded] and loaded.suffix == ".dll"
    assert not caplog.text


def mount_noexec(monkeypatch, folder):
    """Make the loader refuse what lies in `folder`, in the words of glibc."""

    def load(path, usual=build.ctypes.CDLL):
        if Path(path).is_relative_to(folder):
            raise OSError(f"{path}: failed to map segment from shared object")
        return usual(path)

    monkeypatch.setattr(build.ctypes, "CDLL", load)


def test_a_noexec_cache_is_compiled_into_once_and_loaded_from_a_copy(
    machine, monkeypatch, tmp_path
):
    commands = machine("linux", "g++", "clang++")
    mount_noexec(monkeypatch, tmp_path / "cache")
    assert build.build("AVX2") == build.build("AVX2") == commands[0][:-1]
    assert len(commands) == 1


def test_the_compiler_is_not_blamed_if_every_folder_is_noexec(machine, monkeypatch, tmp_path):
    commands = machine("linux", "g++", "clang++")
    mount_noexec(monkeypatch, tmp_path.anchor)
    for _ in range(2):
        reason = build.build("AVX2").reason
        assert all(part in reason for part in (str(tmp_path / "cache"), "noexec", "NCJT_CACHE"))
        assert "g++" not in reason
    assert len(commands) == 1


def test_a_cached_library_that_lacks_a_dependency_here_is_built_again(machine, monkeypatch):
    commands = machine("linux", "g++")
    build.build("AVX2")

    def load(path):
        if len(commands) == 1:
            raise OSError("libstdc++.so.6: version `GLIBCXX_3.4.32' not found")
        return "built again"

    monkeypatch.setattr(build.ctypes, "CDLL", load)
    assert build.build("AVX2") == "built again"
