"""Sample a posterior; `python sample.py --help` lists the options."""

from torchsmc.cli.sample import app

if __name__ == "__main__":
    app()
