from online_bci.cli.main import main

main()
