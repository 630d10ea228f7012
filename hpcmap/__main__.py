from hpcmap.cli.main import main

main()
