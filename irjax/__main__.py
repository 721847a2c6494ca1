from irjax.cli.main import run

run()
