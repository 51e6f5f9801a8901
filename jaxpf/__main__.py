"""``python -m jaxpf`` is the ``jaxpf`` command."""

from jaxpf.cli.main import main

if __name__ == "__main__":
    main(prog_name="jaxpf")
