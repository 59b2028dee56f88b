"""Train a surrogate; `python train.py --help` lists the options."""

from torchsmc.cli.train import app

if __name__ == "__main__":
    app()
