using System.Reflection;
using System.Runtime.Loader;

namespace CdcService.Plugins;

/// <summary>One plugin's assemblies. It has its own dependencies, apart from those whose types it exchanges with the service.</summary>
internal sealed class PluginContext(string path, Checksums? checksums) : AssemblyLoadContext(Path.GetFileNameWithoutExtension(path))
{
    private static readonly string[] Shared =
    [
        "CdcService.Replication",
        "CdcService.Sinks",
        "Npgsql",
        "Microsoft.Extensions.Logging.Abstractions",
        "Microsoft.Extensions.DependencyInjection.Abstractions",
    ];

    private readonly AssemblyDependencyResolver _resolver = new(path);

    public static bool IsShared(string? assembly) => Shared.Contains(assembly);

    public Assembly LoadFile(string file) =>
        checksums is null ? LoadFromAssemblyPath(file) : LoadFromStream(new MemoryStream(checksums.Read(file)));

    protected override Assembly? Load(AssemblyName name)
    {
        if (IsShared(name.Name))
            return null;
        return _resolver.ResolveAssemblyToPath(name) is { } file ? LoadFile(file) : null;
    }

    protected override nint LoadUnmanagedDll(string name)
    {
        if (_resolver.ResolveUnmanagedDllToPath(name) is not { } file)
            return 0;
        checksums?.Read(file);
        return LoadUnmanagedDllFromPath(file);
    }
}
