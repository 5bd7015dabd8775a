fn main() -> std::process::ExitCode {
    xcodefs::main()
}
