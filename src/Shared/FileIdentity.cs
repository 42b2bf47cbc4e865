using System.Runtime.InteropServices;
using Microsoft.Win32.SafeHandles;

namespace CdcService.Shared;

/// <summary>Tells a file from another that has taken its name: by device and inode on Linux, and by creation time elsewhere.</summary>
internal readonly partial record struct FileIdentity(long Device, long Number)
{
    private const int WorkingDirectory = -100, EmptyPath = 0x1000, WantsInode = 0x100, WantsOwner = 0x18;

    // musl has had the function statx only since 1.2.5. The kernel has had the call for much longer.
    private static volatile bool _lacksStatx;

    /// <summary>Null if there is no file at the path.</summary>
    public static FileIdentity? Of(string path)
    {
        if (OperatingSystem.IsLinux() && Stat(WorkingDirectory, path, 0, WantsInode, out var status) == 0)
            return new FileIdentity(status.Device, status.Inode);

        // A link has a creation time of its own, while an open file has that of the link's target.
        var file = new FileInfo(path);
        var target = file.LinkTarget is null ? file : file.ResolveLinkTarget(returnFinalTarget: true);
        return target is { Exists: true } ? new FileIdentity(0, target.CreationTimeUtc.Ticks) : null;
    }

    /// <summary>Whether an open file is the one that the path names now.</summary>
    public static bool IsAt(SafeFileHandle file, string path) => Of(path) == OfOpenFile(file);

    /// <summary>
    /// Gives a file that root has made to the owner of its directory, so that a service which runs as that user can go on
    /// using it.
    /// </summary>
    public static void GiveToOwnerOfDirectory(string path)
    {
        if (!OperatingSystem.IsLinux() || !Environment.IsPrivilegedProcess)
            return;
        if (Stat(WorkingDirectory, Path.GetDirectoryName(Path.GetFullPath(path))!, 0, WantsOwner, out var directory) == 0)
            _ = ChangeOwner(path, directory.User, directory.Group);
    }

    private static FileIdentity OfOpenFile(SafeFileHandle file)
    {
        if (OperatingSystem.IsLinux() && Stat((int)file.DangerousGetHandle(), "", EmptyPath, WantsInode, out var status) == 0)
            return new FileIdentity(status.Device, status.Inode);
        return new FileIdentity(0, File.GetCreationTimeUtc(file).Ticks);
    }

    private static int Stat(int directory, string path, int flags, int mask, out Status status)
    {
        try
        {
            if (!_lacksStatx)
                return Statx(directory, path, flags, mask, out status);
        }
        catch (EntryPointNotFoundException) when (StatxNumber() is not null)
        {
            _lacksStatx = true;
        }

        return (int)SystemCall(StatxNumber()!.Value, directory, path, flags, mask, out status);
    }

    private static int? StatxNumber() => RuntimeInformation.ProcessArchitecture switch
    {
        Architecture.X64 => 332,
        Architecture.Arm64 => 291,
        _ => null,
    };

    [LibraryImport("libc", EntryPoint = "statx", StringMarshalling = StringMarshalling.Utf8)]
    private static partial int Statx(int directory, string path, int flags, int mask, out Status status);

    // This function is variadic, which makes no difference to whole numbers and pointers on Linux.
    [LibraryImport("libc", EntryPoint = "syscall", StringMarshalling = StringMarshalling.Utf8)]
    private static partial nint SystemCall(nint number, nint directory, string path, nint flags, nint mask, out Status status);

    [LibraryImport("libc", EntryPoint = "lchown", StringMarshalling = StringMarshalling.Utf8)]
    private static partial int ChangeOwner(string path, uint user, uint group);

    /// <summary>Unlike <c>struct stat</c>, <c>struct statx</c> is the same on every processor.</summary>
    [StructLayout(LayoutKind.Explicit, Size = 256)]
    private struct Status
    {
        [FieldOffset(20)]
        public uint User;

        [FieldOffset(24)]
        public uint Group;

        [FieldOffset(32)]
        public long Inode;

        [FieldOffset(136)]
        public long Device;
    }
}
