from mslib.cli import run

run()
