from follijax.cli import main

main()
