from meetcuda.cli import main

main()
