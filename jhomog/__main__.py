from jhomog.cli import main

main()
