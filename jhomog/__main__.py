from jhomog.cli import run

run()
