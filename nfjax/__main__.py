from nfjax.cli import main

main()
