from epiplume.cli.main import start

start()
